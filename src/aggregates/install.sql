
-- Aggregates over time that need no index

CREATE FUNCTION mvbt.tcount_gather(internal, anyrange) RETURNS internal
	AS 'MODULE_PATHNAME', 'mvbt_tcount_gather'
	LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION mvbt.tcount_gather IS 'transition function of tcount';

DO $$
DECLARE
	names text[] := '{tsum, tavg, tmin, tmax}';
	results text[] := '{sum, mean, least, greatest}';
	period text;
	options text;
BEGIN
	FOR i IN 1 .. 4 LOOP
		EXECUTE format($f$
			CREATE FUNCTION mvbt.%1$s_gather(internal, anyelement, anycompatiblerange)
				RETURNS internal AS 'MODULE_PATHNAME', 'mvbt_%1$s_gather'
				LANGUAGE c IMMUTABLE PARALLEL SAFE;
			COMMENT ON FUNCTION mvbt.%1$s_gather
				IS 'transition function of %1$s'
		$f$, names[i]);
	END LOOP;

	FOREACH period IN ARRAY
		'{tstzrange, tsrange, daterange, int4range, int8range}'::text[]
	LOOP
		options := format($f$
			STYPE = internal, SSPACE = 2048, PARALLEL = SAFE,
			FINALFUNC = mvbt.%s_steps, FINALFUNC_MODIFY = SHAREABLE
		$f$, period);
		EXECUTE format($f$
			CREATE TYPE mvbt.%1$s_step AS (period %1$s, value numeric);
			COMMENT ON TYPE mvbt.%1$s_step
				IS 'a period and the value that an aggregate has throughout it';
			CREATE FUNCTION mvbt.%1$s_steps(internal) RETURNS mvbt.%1$s_step[]
				AS 'MODULE_PATHNAME', 'mvbt_steps'
				LANGUAGE c IMMUTABLE PARALLEL SAFE;
			COMMENT ON FUNCTION mvbt.%1$s_steps
				IS 'final function of the aggregates over %1$s';
			CREATE AGGREGATE mvbt.tcount(period %1$s)
				(SFUNC = mvbt.tcount_gather, %2$s);
			COMMENT ON AGGREGATE mvbt.tcount(%1$s)
				IS 'the number of periods that hold, as steps over time'
		$f$, period, options);
		FOR i IN 1 .. 4 LOOP
			EXECUTE format($f$
				CREATE AGGREGATE mvbt.%3$s(value anyelement, period %1$s)
					(SFUNC = mvbt.%3$s_gather, %2$s);
				COMMENT ON AGGREGATE mvbt.%3$s(anyelement, %1$s)
					IS 'the %4$s of the values that hold, as steps over time'
			$f$, period, options, names[i], results[i]);
		END LOOP;
	END LOOP;
END
$$;
