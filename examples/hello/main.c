#include "greet.h"
#include "route.h"

int main(int argc, char **argv)
{
	greet(argc > 1 ? argv[1] : "world", far_bank());
	return 0;
}
