-- See pending.py. A pending reading has the number of values in its observation here.
alter table readings add column pending integer not null default 0;
drop index readings_by_time;
create index readings_by_time on readings (asset, channel, time, value) where pending = 0;
create index pending_observations on readings (asset, time) where pending > 0 and id = observation;
create view pending_readings as
    select r.id, o.asset, r.observation, r.channel, o.time, r.value
    from readings as o indexed by pending_observations
    cross join readings as r not indexed on r.id >= o.id and r.id < o.id + o.pending
    where o.pending > 0 and o.id = o.observation;
create view readings_by_channel as
    select id, asset, observation, channel, time, value
    from readings indexed by readings_by_time where pending = 0
    union all
    select * from pending_readings;
