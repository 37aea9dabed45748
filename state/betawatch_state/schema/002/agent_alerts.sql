-- The agent's own alerts were kept under the site's first asset. Their asset is now empty.
-- No rule's name can have a colon. Salvage runs this too, so it must be safe to repeat.
update alerts set asset = '', text = json_replace(text, '$.asset', '')
where alert glob 'agent:*' or alert glob 'route:*';

-- An asset that has just been moved in may have brought a second state. A firing one wins.
replace into standings (asset, alert, text, written, due)
select '', alert, json_replace(text, '$.alert.asset', ''), written, due from standings
where alert glob 'agent:*' or alert glob 'route:*'
order by json_extract(text, '$.alert.state') is 'firing', written;
delete from standings where asset != '' and (alert glob 'agent:*' or alert glob 'route:*');

update notifications set subject = substr(subject, instr(subject, '/'))
where subject glob '*/agent:*' or subject glob '*/route:*';
