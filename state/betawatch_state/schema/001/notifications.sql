create table notifications (
    id integer primary key autoincrement,
    route text not null,           -- its name: the URL is a secret
    subject text not null,         -- messages on one subject arrive in order
    urgency integer not null,
    text text not null,
    failures integer not null default 0,
    trouble text
);
create index notifications_in_order on notifications (route, subject, id);
