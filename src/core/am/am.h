/*
 * am.h
 *	  What the three access methods share.
 */
#ifndef MVBT_CORE_AM_H
#define MVBT_CORE_AM_H

#include "core/am/access.h"
#include "core/am/definition.h"
#include "core/am/describe.h"
#include "core/am/heapcheck.h"
#include "core/am/kind.h"
#include "core/am/prefetch.h"
#include "core/am/resources.h"

#endif /* MVBT_CORE_AM_H */
