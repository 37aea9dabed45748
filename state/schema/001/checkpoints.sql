create table checkpoints (
    asset text primary key,
    fingerprint text not null,
    last_reading integer not null,
    text text not null
);
