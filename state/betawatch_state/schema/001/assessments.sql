create table assessments (
    id integer primary key,
    asset text not null,
    time integer not null,
    pinned integer not null,       -- it changed an alert, so it is never thinned
    text text not null
);
create index assessments_in_order on assessments (asset, id, time, pinned);
