void greet(const char *who, const char *from);
