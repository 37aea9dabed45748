create table outbox (
    id integer primary key autoincrement,
    topic text not null,
    payload text not null
);
create table retained (topic text primary key, payload text not null);
