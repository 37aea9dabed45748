create table readings (
    id integer primary key,
    asset text not null,
    observation integer not null,  -- shared by the values of one joint observation
    channel text not null,
    time integer not null,         -- the sender's, or else the time received
    value not null,                -- a number, or the JSON of a bound or a data set
    sender_id text,
    received integer not null,
    digest integer                 -- of the message, if its time depends on its arrival
);
create index readings_in_order on readings (asset, id);
create index readings_by_time on readings (asset, channel, time, value);
create index readings_by_sender on readings (asset, sender_id) where sender_id is not null;
