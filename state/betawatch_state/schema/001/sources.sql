create table memory (key text primary key, value text not null);  -- JSON
create table imports (             -- of rows that have neither id nor time
    id integer primary key,
    asset text not null,
    name text not null,
    digests text not null,         -- JSON: of each channel's values, from the top of the file
    unique (asset, name, digests)
);
