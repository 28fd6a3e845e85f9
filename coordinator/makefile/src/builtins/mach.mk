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

.e.o:
	$(FC) $(EFLAGS) $(FFLAGS) -c $<

.r.o:
	$(FC) $(RFLAGS) $(FFLAGS) -c $<

.p.o:
	$(PC) $(PFLAGS) -c $<

.s.o:
	$(AS) $(ASFLAGS) -o $@ $<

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
