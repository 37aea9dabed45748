create table rejected (
    id integer primary key autoincrement,
    received integer not null,
    topic text not null,           -- or "file:" and a watched file's path
    reason text not null,
    payload blob not null
);
