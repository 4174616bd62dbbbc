/*
 * row.h
 *	  An index's rows, keys and periods: in memory, and coded for a page.
 *	  Nothing here locks or reads a page.
 *
 *   rowtype.c     describing the columns of a row, and how each compares
 *   opclass.c     strategy numbers, and checks on a column's operator class
 *   indexrow.c    rows in memory, their order, and their packed form
 *   column.h      many rows on a page, stored by column; see columnwrite.c and
 *                 columnread.c
 *   indextuple.h  the tuple that an index-only scan returns
 *   period.c      periods, from a range or from a pair of columns
 *   timemap.c     periods over other types, mapped to integers
 *   point.h       the points in time at which a period starts and ends
 *   bytes.c       writing and reading strings of bytes, and sets of them
 */
#ifndef MVBT_CORE_ROW_H
#define MVBT_CORE_ROW_H

#include "core/row/bytes.h"
#include "core/row/column.h"
#include "core/row/indexrow.h"
#include "core/row/indextuple.h"
#include "core/row/opclass.h"
#include "core/row/period.h"
#include "core/row/point.h"
#include "core/row/timemap.h"

#endif /* MVBT_CORE_ROW_H */
