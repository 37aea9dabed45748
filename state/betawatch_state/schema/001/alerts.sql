create table alerts (              -- every event of every alert
    id integer primary key,
    asset text not null,
    alert text not null,
    text text not null
);
create index alerts_in_order on alerts (asset, id);
create table standings (           -- what is remembered of each alert in the site file
    asset text not null,
    alert text not null,
    text text not null,
    written integer not null,
    due integer,                   -- when time alone will change it
    primary key (asset, alert)
);
create index standings_due on standings (due, written, asset) where due is not null;
create table followed (            -- the last that an asset's rules on raw channels have seen
    asset text primary key,
    reading integer not null,
    correction integer not null
);
