# Builds unlfg and liblfg.a, which need only zlib and liblzma. BUILD is the folder that gets them.
BUILD ?= .
# Where this machine has AVX2, the compiler may use it. CFLAGS=-O3 builds for any processor.
NATIVE := $(shell $(CC) -march=native -dM -E -x c /dev/null 2> /dev/null)
CFLAGS ?= -O3 $(if $(filter __AVX2__,$(NATIVE)),-mavx2) $(if $(filter __BMI2__,$(NATIVE)),-mbmi2)
COMPILE = $(CC) -std=c99 -Wall -Wextra -Wpedantic -Wshadow -Wvla $(CPPFLAGS) $(CFLAGS)

.PHONY: all clean

all: $(BUILD)/unlfg $(BUILD)/liblfg.a

$(BUILD)/unlfg: unlfg.c command/*.c lfg.h $(BUILD)/liblfg.a
	$(COMPILE) $(LDFLAGS) -o $@ unlfg.c $(BUILD)/liblfg.a -lz -llzma

$(BUILD)/liblfg.a: lfg.c library/*.c lfg.h
	mkdir -p $(BUILD)
	$(COMPILE) -fPIC -c -o $(BUILD)/lfg.o lfg.c
	$(AR) rcs $@ $(BUILD)/lfg.o

clean:
	rm -f $(BUILD)/unlfg $(BUILD)/liblfg.a $(BUILD)/lfg.o
