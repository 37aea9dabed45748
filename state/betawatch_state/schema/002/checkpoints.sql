alter table checkpoints rename to former_checkpoints;
create table checkpoints (         -- several for each asset, sparser towards the past
    asset text not null,
    fingerprint text not null,
    counted integer not null,      -- the values that it holds, which are those
    last_reading integer not null, -- with ids up to this
    before integer not null,       -- and times before this,
    correction integer not null,   -- as corrected up to this one
    unread integer not null,       -- the values with such ids and later times
    content blob not null
);
create unique index checkpoints_in_order on checkpoints (asset, counted);
insert into checkpoints select asset, fingerprint, 0, last_reading, 0, 0, 0, content from former_checkpoints;
drop table former_checkpoints;
