/*
 * opclass.c
 *	  amvalidate for operator classes that mirror btree's.
 */
#include "postgres.h"

#include "access/amvalidate.h"
#include "access/htup_details.h"
#include "catalog/pg_amop.h"
#include "catalog/pg_amproc.h"
#include "catalog/pg_opclass.h"
#include "catalog/pg_type.h"
#include "utils/lsyscache.h"
#include "utils/regproc.h"
#include "utils/syscache.h"

#include "core/opclass.h"

static bool
complain(Form_pg_opclass opclass, const char *member, const char *fault)
{
	ereport(INFO, (errcode(ERRCODE_INVALID_OBJECT_DEFINITION),
				   errmsg("in the family of operator class \"%s\", %s %s",
						  NameStr(opclass->opcname), member, fault)));
	return false;
}

static bool
validate_function(Form_pg_opclass opclass, Form_pg_amproc member)
{
	const char *name = format_procedure(member->amproc);
	bool fits;

	if (member->amprocnum == OPCLASS_COMPARE_PROC)
		fits = check_amproc_signature(member->amproc, INT4OID, true, 2, 2,
									  member->amproclefttype,
									  member->amprocrighttype);
	else if (member->amprocnum == OPCLASS_SORT_SUPPORT_PROC)
		fits = check_amproc_signature(member->amproc, VOIDOID, true, 1, 1,
									  INTERNALOID);
	else
		return complain(opclass, name, "has an invalid support number");
	return fits || complain(opclass, name, "has the wrong signature");
}

/* A comparison needs its function and its four fellows. */
static bool
validate_comparison(Form_pg_opclass opclass, Form_pg_amop member,
					const char *name)
{
	Oid left = member->amoplefttype;
	Oid right = member->amoprighttype;

	if (!OidIsValid(get_opfamily_proc(opclass->opcfamily, left, right,
									  OPCLASS_COMPARE_PROC)))
		return complain(opclass, name, "has no comparison function");
	for (int strategy = 1; strategy <= BTMaxStrategyNumber; strategy++)
		if (!OidIsValid(get_opfamily_member(opclass->opcfamily, left, right,
											(int16) strategy)))
			return complain(opclass, name,
							"lacks some of the other comparisons of its types");
	return true;
}

static bool
validate_operator(Form_pg_opclass opclass, Form_pg_amop member)
{
	const char *name = format_operator(member->amopopr);

	if (member->amoppurpose != AMOP_SEARCH)
		return complain(opclass, name, "is an ordering operator");
	if (!check_amop_signature(member->amopopr, BOOLOID, member->amoplefttype,
							  member->amoprighttype))
		return complain(opclass, name, "has the wrong signature");
	if (member->amopstrategy <= BTMaxStrategyNumber)
		return validate_comparison(opclass, member, name);
	if (member->amopstrategy > OPCLASS_MAX_STRATEGY)
		return complain(opclass, name, "has an invalid strategy number");
	return true;
}

static bool
validate_family(Form_pg_opclass opclass)
{
	Datum family = ObjectIdGetDatum(opclass->opcfamily);
	CatCList *functions = SearchSysCacheList1(AMPROCNUM, family);
	CatCList *operators = SearchSysCacheList1(AMOPSTRATEGY, family);
	bool valid = true;

	for (int i = 0; i < functions->n_members; i++)
		valid &= validate_function(
			opclass, (Form_pg_amproc) GETSTRUCT(&functions->members[i]->tuple));
	for (int i = 0; i < operators->n_members; i++)
		valid &= validate_operator(
			opclass, (Form_pg_amop) GETSTRUCT(&operators->members[i]->tuple));
	ReleaseCatCacheList(operators);
	ReleaseCatCacheList(functions);
	return valid;
}

bool
opclass_validate(Oid opclass)
{
	HeapTuple tuple = SearchSysCache1(CLAOID, ObjectIdGetDatum(opclass));
	Form_pg_opclass form;
	bool valid;

	if (!HeapTupleIsValid(tuple))
		elog(ERROR, "cache lookup failed for operator class %u", opclass);
	form = (Form_pg_opclass) GETSTRUCT(tuple);
	valid = validate_family(form);
	if (!OidIsValid(get_opfamily_member(form->opcfamily, form->opcintype,
										form->opcintype, BTLessStrategyNumber)))
		valid = complain(form, "the class's own type", "has no comparisons");
	ReleaseSysCache(tuple);
	return valid;
}

PG_FUNCTION_INFO_V1(index_marker);

/*
 * Behind the private operators that carry a test, a bound or an order to an
 * index.  The clause that one came from stays in the plan as a filter, so when
 * the executor checks an index condition again there is nothing left to do.
 */
Datum
index_marker(PG_FUNCTION_ARGS)
{
	PG_RETURN_BOOL(true);
}
