# ferry --dialect mach
all: cmd/greet

cmd/greet: lib/libwords.a ALWAYS
lib/libwords.a: ALWAYS
ALWAYS:

%1/%2:
	cd %1 && $(MAKE) %2
