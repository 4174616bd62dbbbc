-- "make demo" runs the files here in order, in one psql session.  Each shows
-- one feature, on data that it makes.
SELECT format('mvbt %s on a throwaway PostgreSQL %s', extversion,
              current_setting('server_version')) AS welcome
FROM pg_extension WHERE extname = 'mvbt' \gset
\echo :welcome
