LIBDIR = $(MAKETOP)lib
CFLAGS = $(CFLAGS) -I$(LIBDIR)

greet: greet.o $(LIBDIR)/libwords.a
	$(CC) -o $@ $>
