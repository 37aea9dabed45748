create table rejected (
    id integer primary key,
    received integer not null,
    topic text not null,
    reason text not null,
    payload blob not null
);
