# shout.c is only in RCS. hello.c and hello.h both come from hello.txt.
LIB = libwords.a

$(LIB): $(LIB)(hello.o shout.o)
	$(AR) rc $(LIB) $?
	$(RM) $(RMFLAGS) $?

%.c %.h: %.txt
	echo 'extern const char %[];' > %.h
	sed 's/.*/const char %[] = "&";/' %.txt > %.c
