SHELL = /bin/sh
AR = ar
AS = as
ASFLAGS =
CC = cc
CFLAGS =
CO = co
COFLAGS = -q
EFLAGS =
FC = f77
FFLAGS =
LDFLAGS =
LEX = lex
LFLAGS =
PC = pc
PFLAGS =
RANLIB = ranlib
RFLAGS =
RM = rm
RMFLAGS = -f
YACC = yacc
YFLAGS =

.SUFFIXES: .out .o .s .c .f .e .r .y .l .p

.c.o:
	$(CC) $(CFLAGS) -c $<

.f.o:
	$(FC) $(FFLAGS) -c $<

.e.o:
	$(FC) $(EFLAGS) $(FFLAGS) -c $<

.r.o:
	$(FC) $(RFLAGS) $(FFLAGS) -c $<

.p.o:
	$(PC) $(PFLAGS) -c $<

.s.o:
	$(AS) $(ASFLAGS) -o $@ $<

.y.o:
	$(YACC) $(YFLAGS) $<
	$(CC) $(CFLAGS) -c y.tab.c
	rm -f y.tab.c
	mv y.tab.o $@

.l.o:
	$(LEX) $(LFLAGS) $<
	$(CC) $(CFLAGS) -c lex.yy.c
	rm -f lex.yy.c
	mv lex.yy.o $@

.y.c:
	$(YACC) $(YFLAGS) $<
	mv y.tab.c $@

.l.c:
	$(LEX) $(LFLAGS) $<
	mv lex.yy.c $@

.c .c.out:
	$(CC) $(LDFLAGS) $(CFLAGS) $< -o $@

.f .f.out:
	$(FC) $(LDFLAGS) $(FFLAGS) $< -o $@

.e .e.out:
	$(FC) $(LDFLAGS) $(EFLAGS) $(FFLAGS) $< -o $@

.r .r.out:
	$(FC) $(LDFLAGS) $(RFLAGS) $(FFLAGS) $< -o $@

.p .p.out:
	$(PC) $(LDFLAGS) $(PFLAGS) $< -o $@

.o.out .s.out:
	$(CC) $(LDFLAGS) $(CFLAGS) $< -o $@
