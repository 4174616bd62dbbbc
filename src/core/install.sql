\echo Use "CREATE EXTENSION mvbt" to load this file. \quit

GRANT USAGE ON SCHEMA mvbt TO PUBLIC;

/*
 * Key types.  Each access method gets a copy of btree's operator classes, so
 * that it takes the same types, with the same cross-type comparisons.
 */

CREATE FUNCTION mvbt.mirror_operator_class(btree_class oid, method name)
RETURNS void
LANGUAGE plpgsql STRICT
SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
	class pg_opclass;
	method_oid oid := (SELECT oid FROM pg_am WHERE amname = method);
	home oid;
	family_name name;
	family text;
	family_oid oid;
	members text;
BEGIN
	SELECT * INTO STRICT class FROM pg_opclass WHERE oid = btree_class;
	home := CASE class.opcnamespace WHEN 'pg_catalog'::regnamespace
		THEN 'mvbt'::regnamespace ELSE class.opcnamespace END;
	IF EXISTS (SELECT FROM pg_opclass
			   WHERE (opcmethod, opcname, opcnamespace) =
					 (method_oid, class.opcname, home)) THEN
		RETURN;
	END IF;

	SELECT opfname INTO family_name FROM pg_opfamily WHERE oid = class.opcfamily;
	family := format('%s.%I', home::regnamespace, family_name);
	IF NOT EXISTS (SELECT FROM pg_opfamily
				   WHERE (opfmethod, opfname, opfnamespace) =
						 (method_oid, family_name, home)) THEN
		EXECUTE format('CREATE OPERATOR FAMILY %s USING %I', family, method);
		EXECUTE format('COMMENT ON OPERATOR FAMILY %s USING %I IS %L', family,
					   method, 'the comparisons of the btree family of this name');
		IF method = 'kbtree' THEN
			EXECUTE format('ALTER OPERATOR FAMILY %s USING kbtree '
						   'ADD OPERATOR 6 mvbt.~ (internal, internal)', family);
		END IF;
	END IF;
	SELECT oid INTO family_oid FROM pg_opfamily
	WHERE (opfmethod, opfname, opfnamespace) = (method_oid, family_name, home);

	/* Members for the class's own type go in the class, others in the family. */
	FOR members IN
		WITH member (left_type, right_type, definition) AS (
			SELECT amoplefttype, amoprighttype,
				   format('OPERATOR %s %s', amopstrategy, amopopr::regoperator)
			FROM pg_amop o
			WHERE amopfamily = class.opcfamily AND NOT EXISTS (
				SELECT FROM pg_amop
				WHERE amopfamily = family_oid AND amopopr = o.amopopr)
			UNION ALL
			SELECT amproclefttype, amprocrighttype,
				   format('FUNCTION %s (%s, %s) %s', amprocnum,
						  amproclefttype::regtype, amprocrighttype::regtype,
						  amproc::regprocedure)
			FROM pg_amproc p
			WHERE amprocfamily = class.opcfamily AND amprocnum <= 2
				AND NOT EXISTS (
					SELECT FROM pg_amproc
					WHERE (amprocfamily, amproclefttype, amprocrighttype,
						   amprocnum) = (family_oid, p.amproclefttype,
										 p.amprocrighttype, p.amprocnum)))
		SELECT format(
			'CREATE OPERATOR CLASS %s.%I %s FOR TYPE %s USING %I FAMILY %s AS %s',
			home::regnamespace, class.opcname,
			CASE WHEN class.opcdefault THEN 'DEFAULT' END,
			class.opcintype::regtype, method, family,
			coalesce(string_agg(definition, ', '),
					 format('STORAGE %s', class.opcintype::regtype)))
		FROM member
		WHERE left_type = class.opcintype AND right_type = class.opcintype
		UNION ALL
		SELECT format('ALTER OPERATOR FAMILY %s USING %I ADD %s', family, method,
					  string_agg(definition, ', '))
		FROM member
		WHERE left_type <> right_type
		HAVING count(*) > 0
	LOOP
		EXECUTE members;
	END LOOP;
	EXECUTE format('COMMENT ON OPERATOR CLASS %s.%I USING %I IS %L',
				   home::regnamespace, class.opcname, method,
				   'the order of the btree class of this name');
END
$$;
COMMENT ON FUNCTION mvbt.mirror_operator_class(oid, name) IS
	'internal: copy a btree operator class to an access method';
REVOKE ALL ON FUNCTION mvbt.mirror_operator_class(oid, name) FROM PUBLIC;

CREATE FUNCTION mvbt.mirror_builtin_classes(method name)
RETURNS void
LANGUAGE plpgsql STRICT
SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
	/* Objects that initdb made have OIDs below 16384. */
	PERFORM mvbt.mirror_operator_class(c.oid, method)
	FROM pg_opclass c JOIN pg_am a ON a.oid = c.opcmethod
	WHERE a.amname = 'btree' AND c.oid < 16384
	ORDER BY c.opcdefault DESC, c.oid;
END
$$;
COMMENT ON FUNCTION mvbt.mirror_builtin_classes(name) IS
	'internal: copy the built-in btree operator classes to an access method';
REVOKE ALL ON FUNCTION mvbt.mirror_builtin_classes(name) FROM PUBLIC;

CREATE FUNCTION mvbt.add_key_type(type regtype)
RETURNS void
LANGUAGE plpgsql STRICT
SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
	PERFORM mvbt.mirror_operator_class(c.oid, ours.amname)
	FROM pg_opclass c
		JOIN pg_am btree ON btree.oid = c.opcmethod,
		pg_am ours
		JOIN pg_proc handler ON handler.oid = ours.amhandler
	WHERE btree.amname = 'btree' AND c.opcintype = type
		AND handler.pronamespace = 'mvbt'::regnamespace
	ORDER BY c.opcdefault DESC, c.oid;
	IF NOT FOUND THEN
		RAISE undefined_object USING
			MESSAGE = format('type %s has no btree operator class of its own', type),
			HINT = 'Domains, enums, arrays, ranges and composite types work '
				'without this call.  Other types need a btree operator class first.';
	END IF;
END
$$;
COMMENT ON FUNCTION mvbt.add_key_type(regtype) IS
	'let a type from another extension be a key of our indexes';
REVOKE ALL ON FUNCTION mvbt.add_key_type(regtype) FROM PUBLIC;

/* The strategy numbers are those of opclass.h. */
CREATE FUNCTION mvbt.add_period_operators(method name)
RETURNS void
LANGUAGE plpgsql STRICT
SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
	EXECUTE format(
		'ALTER OPERATOR FAMILY mvbt.range_ops USING %I ADD %s,
			OPERATOR 19 @> (anyrange, anyelement)', method,
		(SELECT string_agg(format('OPERATOR %s %s (anyrange, %s)',
								  first + position, operator, argument), ', ')
		 FROM unnest(ARRAY['<<', '&<', '&&', '&>', '>>', '-|-', '@>', '<@'])
				WITH ORDINALITY AS o (operator, position),
			  (VALUES (10, 'anyrange'), (20, 'anymultirange')) AS a (first, argument)));
END
$$;
COMMENT ON FUNCTION mvbt.add_period_operators(name) IS
	'internal: let an access method search by the operators on ranges';
REVOKE ALL ON FUNCTION mvbt.add_period_operators(name) FROM PUBLIC;

/* Upkeep */

CREATE FUNCTION mvbt.verify(index regclass)
RETURNS void
AS 'MODULE_PATHNAME', 'upkeep_verify' LANGUAGE c STRICT;
COMMENT ON FUNCTION mvbt.verify(regclass) IS
	'check an index''s invariants and that it matches its table';

CREATE FUNCTION mvbt.compact(index regclass)
RETURNS void
AS 'MODULE_PATHNAME', 'upkeep_compact' LANGUAGE c STRICT;
COMMENT ON FUNCTION mvbt.compact(regclass) IS
	'rebuild an index as one tree, beside its readers and writers';
