create table session (client_id text not null);
insert into session values ('betawatch' || lower(hex(randomblob(7))));
create table subscriptions (filter text primary key);
