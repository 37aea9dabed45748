create table assessment_topics (   -- the broker should retain the asset's latest assessment there
    topic text primary key,
    asset text not null
) without rowid;
