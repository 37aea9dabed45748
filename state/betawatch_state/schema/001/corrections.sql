create table corrections (
    id integer primary key,
    asset text not null,
    reading integer,               -- the one that is retracted, or else
    since integer,                 -- the time from which the asset starts afresh
    made integer not null,
    author text not null,
    reason text not null
);
create index corrections_in_order on corrections (asset, id);
create index corrections_by_reading on corrections (reading) where reading is not null;
