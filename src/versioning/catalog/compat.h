#if PG_VERSION_NUM >= 180000
#define compat_not_null_is_valid(table, number)                                \
	(TupleDescCompactAttr(RelationGetDescr(table), (number) -1)                \
		 ->attnullability == ATTNULLABLE_VALID)
#else
#define compat_not_null_is_valid(table, number) true
#endif

#if PG_VERSION_NUM >= 160000
#define compat_make_range(type, lower, upper)                                  \
	make_range(type, lower, upper, false, NULL)
#else
#define compat_make_range(type, lower, upper)                                  \
	make_range(type, lower, upper, false)
#endif

/* What ExecutorCheckPerms_hook is given; "needs" lists RightsNeeded. */
#if PG_VERSION_NUM >= 160000
#define COMPAT_CHECK_RIGHTS_PARAMETERS List *entries, List *needs, bool report
#define COMPAT_CHECK_RIGHTS_ARGUMENTS entries, needs, report
#define compat_may_use_schema(schema, role)                                    \
	(object_aclcheck(NamespaceRelationId, schema, role, ACL_USAGE) ==          \
	 ACLCHECK_OK)
#else
#define COMPAT_CHECK_RIGHTS_PARAMETERS List *needs, bool report
#define COMPAT_CHECK_RIGHTS_ARGUMENTS needs, report
#define compat_may_use_schema(schema, role)                                    \
	(pg_namespace_aclcheck(schema, role, ACL_USAGE) == ACLCHECK_OK)
#endif
