/*
 * opclass.c
 *	  Checks on the operator classes of an index's columns.
 *
 * We compare integers and times without calling the class's functions, so we
 * must know that the class means by them what the server does.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/transam.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/rel.h"
#include "utils/typcache.h"

#include "core/row/opclass.h"

static bool
is_integer(Oid type)
{
	return type == INT2OID || type == INT4OID || type == INT8OID;
}

/* Can ordinal_span compare a column of one type with an argument of another? */
bool
ordinal_converts(Oid column_type, Oid argument_type)
{
	return column_type == argument_type ||
		   (is_integer(column_type) && is_integer(argument_type)) ||
		   (type_is_datetime(column_type) && type_is_datetime(argument_type));
}

/*
 * Does a family compare a type with those that convert to it as the server
 * does?  One of the user's might take a bigint in other units.
 */
bool
ordinal_family_is_standard(Oid family, Oid column_type)
{
	static const Oid types[] = {INT2OID, INT4OID,	   INT8OID,
								DATEOID, TIMESTAMPOID, TIMESTAMPTZOID};

	for (Size i = 0; i < lengthof(types); i++)
		if (ordinal_converts(column_type, types[i]) &&
			get_opfamily_proc(family, column_type, types[i],
							  OPCLASS_COMPARE_PROC) >= FirstNormalObjectId)
			return false;
	return true;
}

/* Raise the error for a key that the index can't order. */
void
refuse_column_order(Relation index, int attribute, int code, const char *detail,
					const char *hint)
{
	Form_pg_attribute column =
		TupleDescAttr(RelationGetDescr(index), attribute);

	ereport(ERROR,
			(errcode(code),
			 errmsg("index \"%s\" cannot order column \"%s\"",
					RelationGetRelationName(index), NameStr(column->attname)),
			 errdetail_internal("%s", detail), errhint("%s", hint)));
}

/* The comparison function of a key's class, or InvalidOid */
Oid
column_compare_proc(Relation index, int attribute)
{
	return index_getprocid(index, attribute + 1, OPCLASS_COMPARE_PROC);
}

/*
 * Refuse a key whose class can't compare its values.  The classes for patterns
 * order by bytes, but their "=" goes by the collation, which must then be
 * deterministic.  The server knows that of the B-tree's classes, and not of our
 * copies.
 */
void
require_key_class(Relation index, int attribute)
{
	Oid compare = column_compare_proc(index, attribute);
	Oid collation = index->rd_indcollation[attribute];

	if (!OidIsValid(compare))
		refuse_column_order(index, attribute, ERRCODE_INVALID_OBJECT_DEFINITION,
							"Its operator class has no comparison function.",
							"Copy a B-tree's class with mvbt.add_key_type.");
	if ((compare == F_BTTEXT_PATTERN_CMP ||
		 compare == F_BTBPCHAR_PATTERN_CMP) &&
		OidIsValid(collation) && !get_collation_isdeterministic(collation))
		refuse_column_order(
			index, attribute, ERRCODE_FEATURE_NOT_SUPPORTED,
			"An operator class for patterns does not support "
			"nondeterministic collations.",
			"Define the index with the default operator class, or "
			"with COLLATE \"C\".  If it exists, drop it first.");
}

/*
 * Refuse a period whose class has not the usual order of times, in which a
 * search reads its strategies.
 */
void
require_time_classes(Relation index, const TimeColumns *time)
{
	Oid type = getBaseType(
		TupleDescAttr(RelationGetDescr(index), time->first)->atttypid);
	Oid usual = lookup_type_cache(type, TYPECACHE_CMP_PROC)->cmp_proc;

	for (int i = time->first; i <= time->first + time->is_pair; i++)
		if (column_compare_proc(index, i) != usual ||
			!ordinal_family_is_standard(index->rd_opfamily[i], type))
			refuse_column_order(
				index, i, ERRCODE_FEATURE_NOT_SUPPORTED,
				"It is part of the period, and its operator class "
				"does not have the usual order of times.",
				"Define the index with the default operator class "
				"for the period.  If it exists, drop it first.");
}
