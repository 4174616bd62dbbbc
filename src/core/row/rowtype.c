/*
 * rowtype.c
 *	  Describing the columns of a row, and how each is compared.
 *
 * A tree's rows have some of the index's attributes, and integers of its own,
 * such as a TID.  It builds a RowType for each sort of row that it has.
 */
#include "postgres.h"

#include "access/genam.h"
#include "catalog/pg_index.h"
#include "catalog/pg_type.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"

#include "core/row/indexrow.h"
#include "core/row/opclass.h"

/* Make a type with no columns yet.  The caller adds them, and sets nsort. */
RowType *
rowtype_create(int max_columns)
{
	Assert(max_columns <= ROW_MAX_COLUMNS);
	return palloc0(offsetof(RowType, columns) +
				   max_columns * sizeof(RowColumn));
}

/* Add a copy of a column, such as one of another type. */
void
rowtype_add(RowType *type, const RowColumn *column)
{
	Assert(type->ncolumns < ROW_MAX_COLUMNS);
	type->columns[type->ncolumns++] = *column;
	type->has_references |= !column->by_value;
}

/* Add a column of the index's own, of type int2, int4 or int8. */
void
rowtype_add_integer(RowType *type, Oid integer_type)
{
	RowColumn column = {
		.type = integer_type, .input_type = integer_type, .ordinal = true};

	get_typlenbyvalalign(integer_type, &column.length, &column.by_value,
						 &column.align);
	column.less_than = get_opfamily_member(INTEGER_BTREE_FAM_OID, integer_type,
										   integer_type, BTLessStrategyNumber);
	rowtype_add(type, &column);
}

static bool
compares_as_integer(Oid function)
{
	switch (function)
	{
		case F_BTBOOLCMP:
		case F_BTINT2CMP:
		case F_BTINT4CMP:
		case F_BTINT8CMP:
		case F_CASH_CMP:
		case F_DATE_CMP:
		case F_TIME_CMP:
		case F_TIMESTAMP_CMP:
		case F_TIMESTAMPTZ_CMP:
			return true;
		default:
			return false;
	}
}

/*
 * Compare by the class's own functions.  Going by its operator would find any
 * B-tree family that has that operator, perhaps as "greater than".
 */
static SortSupport
make_sort_support(Relation index, int attribute, Oid compare)
{
	SortSupport sort = palloc0(sizeof(SortSupportData));
	Oid support =
		index_getprocid(index, attribute + 1, OPCLASS_SORT_SUPPORT_PROC);

	sort->ssup_cxt = CurrentMemoryContext;
	sort->ssup_collation = index->rd_indcollation[attribute];
	if (OidIsValid(support))
		OidFunctionCall1(support, PointerGetDatum(sort));
	if (sort->comparator == NULL)
		PrepareSortSupportComparisonShim(compare, sort);
	return sort;
}

static void
prepare_comparison(RowColumn *column, Relation index, int attribute)
{
	Oid compare = column_compare_proc(index, attribute);

	require_key_class(index, attribute);
	column->collation = index->rd_indcollation[attribute];
	column->family = index->rd_opfamily[attribute];
	column->input_type = index->rd_opcintype[attribute];
	column->descending = index->rd_indoption[attribute] & INDOPTION_DESC;
	column->nulls_first =
		index->rd_indoption[attribute] & INDOPTION_NULLS_FIRST;
	column->less_than =
		get_opfamily_member(column->family, column->input_type,
							column->input_type, BTLessStrategyNumber);

	column->ordinal = compares_as_integer(compare);
	if (column->ordinal)
	{
		column->converts =
			ordinal_family_is_standard(column->family, column->input_type);
		return;
	}
	column->sort = make_sort_support(index, attribute, compare);

	/* That of arrays, records or ranges calls on the type of their parts. */
	column->may_fail = compare >= FirstNormalObjectId ||
					   get_typtype(column->input_type) == TYPTYPE_PSEUDO;
}

/* The operator that has tuplesort put a column in the index's order */
Oid
column_sort_operator(const RowColumn *column)
{
	if (!column->descending)
		return column->less_than;
	return get_opfamily_member(column->family, column->input_type,
							   column->input_type, BTGreaterStrategyNumber);
}

/*
 * Add one of the index's attributes, counted from 0.  Raises an error for a key
 * whose operator class we can't use.
 */
void
rowtype_add_attribute(RowType *type, Relation index, int attribute)
{
	Form_pg_attribute source =
		TupleDescAttr(RelationGetDescr(index), attribute);
	RowColumn column = {.type = source->atttypid,
						.length = source->attlen,
						.by_value = source->attbyval,
						.align = source->attalign,
						.compression = source->attcompression};

	/*
	 * SET STORAGE changes a column's mode under the values that are stored, and
	 * a table's rows need not follow it.  So the mode only says what to do with
	 * a new value.  What a value may look like is up to its type.
	 */
	column.packable = get_typstorage(column.type) != TYPSTORAGE_PLAIN;
	column.compressible = source->attstorage == TYPSTORAGE_EXTENDED ||
						  source->attstorage == TYPSTORAGE_MAIN;
	if (attribute < IndexRelationGetNumberOfKeyAttributes(index))
		prepare_comparison(&column, index, attribute);
	rowtype_add(type, &column);
}

/*
 * A place for a pointer to what a tree works out from an index's definition,
 * allocated in rd_indexcxt.  rd_amcache won't do: any invalidation frees it,
 * even in the middle of a scan.  The entry of a support function that no class
 * has lasts for as long as the index is open.
 */
void **
index_cache_slot(Relation index)
{
	Assert(index->rd_indam->amsupport == OPCLASS_NPROCS);
	return &index->rd_supportinfo[OPCLASS_UNUSED_PROC - 1].fn_extra;
}

/*
 * Whether release 1.0 sorted some column the wrong way.  It took a comparison
 * from the first B-tree family that has the class's "less than", even where
 * that family has it as "greater than".
 */
bool
row_type_had_other_order(const RowType *type)
{
	bool reverse = false;

	for (int i = 0; i < type->ncolumns && !reverse; i++)
		if (type->columns[i].sort)
			get_equality_op_for_ordering_op(type->columns[i].less_than,
											&reverse);
	return reverse;
}
