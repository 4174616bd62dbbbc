\set ECHO none
-- Stamps differ from run to run, so show the number of the commit instead.
CREATE TEMP VIEW ticks AS
SELECT stamp, row_number() OVER (ORDER BY stamp) AS n FROM mvbt.commits
WHERE stamp > (SELECT backend_start FROM pg_stat_get_activity(pg_backend_pid()));
CREATE FUNCTION tick(timestamptz) RETURNS bigint LANGUAGE sql STABLE
AS 'SELECT n FROM ticks WHERE stamp = $1';
CREATE FUNCTION at(bigint) RETURNS timestamptz LANGUAGE sql STABLE
AS 'SELECT stamp FROM ticks WHERE n = $1';
\set ECHO all
