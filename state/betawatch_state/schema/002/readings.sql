-- An index by channel costs each commit a page for every channel that it has. So readings that come
-- many channels at a time are at first "pending": they are in a small index by time instead, and
-- enter the index by channel together. The view searches both.
alter table readings add column pending integer not null default 0;
drop index readings_by_time;
create index readings_by_time on readings (asset, channel, time, value) where pending = 0;
create index readings_pending on readings (asset, time, channel, value) where pending = 1;
create view readings_by_channel as
    select id, asset, observation, channel, time, value
    from readings indexed by readings_by_time where pending = 0
    union all
    select id, asset, observation, channel, time, value
    from readings indexed by readings_pending where pending = 1;
