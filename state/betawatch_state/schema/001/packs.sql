create table packs (               -- old readings, taken out of "readings" and compressed
    id integer primary key,
    asset text not null,
    first integer not null,        -- the ids of its readings lie from here
    last integer not null,         -- to here
    earliest integer not null,     -- and so do their times
    latest integer not null,
    content blob not null          -- zlib of JSON: a list for each column of "readings"
);
create unique index packs_in_order on packs (asset, last);
create index packs_by_time on packs (asset, latest, earliest);
create table packed_keys (         -- where a sender's id or a message's digest may be
    key integer not null,
    pack integer not null,
    primary key (key, pack)
) without rowid;
