#include "route.h"

const char *far_bank(void)
{
	return "the far bank";
}
