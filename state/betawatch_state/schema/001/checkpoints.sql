create table checkpoints (
    asset text primary key,
    fingerprint text not null,
    last_reading integer not null,
    content blob not null
);
