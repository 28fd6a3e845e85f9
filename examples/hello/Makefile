# An ordinary makefile: nothing in it knows about ferry.

CC = cc
CFLAGS = -O2 -Wall
OBJECTS = main.o greet.o route.o

hello: $(OBJECTS)
	$(CC) -o $@ $(OBJECTS)

.c.o:
	$(CC) $(CFLAGS) -c $<

main.o greet.o: greet.h
main.o route.o: route.h

clean:
	rm -f hello $(OBJECTS)

.PHONY: clean
