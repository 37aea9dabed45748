create table session (
    client_id text not null,
    home text                      -- where it was last found that no other agent has the session
);
insert into session values ('betawatch' || lower(hex(randomblob(7))), null);
create table subscriptions (filter text primary key);
