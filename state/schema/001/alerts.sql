create table alerts (
    id integer primary key,
    asset text not null,
    alert text not null,
    text text                      -- null from when the rule left the site file
);
create index alerts_in_order on alerts (asset, alert, id);
