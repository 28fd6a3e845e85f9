#include <stdio.h>

#include "greet.h"

void greet(const char *who, const char *from)
{
	printf("Hello, %s, from %s.\n", who, from);
}
