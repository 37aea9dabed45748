create table stages (key text primary key, text text not null);
create table portraits (asset text primary key, text text not null);
