/*
 * row.h
 *	  Keys, periods and rows, in memory and on a page.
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

#endif /* MVBT_CORE_ROW_H */
