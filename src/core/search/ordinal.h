/*
 * ordinal.h
 *	  Conditions on an ordinal column, as spans of integers.
 */
#ifndef MVBT_CORE_SEARCH_ORDINAL_H
#define MVBT_CORE_SEARCH_ORDINAL_H

#include "core/row/row.h"

extern Span ordinal_span(Oid column_type, StrategyNumber strategy,
						 Oid argument_type, Datum argument, bool *lossy);
extern Span time_span(Oid time_type, StrategyNumber strategy, Oid argument_type,
					  Datum argument, bool *lossy);

#endif /* MVBT_CORE_SEARCH_ORDINAL_H */
