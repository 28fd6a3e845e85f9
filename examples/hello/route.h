const char *far_bank(void);
