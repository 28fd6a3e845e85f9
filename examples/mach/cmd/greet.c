#include "hello.h"

void shout(const char *text);

int main(void)
{
	shout(hello);
	return 0;
}
