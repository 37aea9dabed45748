create table grids (
    serial integer primary key autoincrement,
    fingerprint text not null unique,
    model_fingerprint text not null,
    saved integer not null,
    text text not null
);
