// Package value reads settings as people write them. The configuration file,
// the command line and the API all use it, so a spelling means one thing.
//
// A value is always read from its text. YAML's own idea of it is never used:
// that would make 0755 the number 493, and 10:10 a time of day.
package value

import (
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

// Size is a number of bytes. K, KB and KiB all mean 1024, as in df -h and LVM.
type Size uint64

const prefixes = "kmgtpe"

var sizePattern = regexp.MustCompile(`^(\d{1,30}(?:\.\d{1,30})?|\.\d{1,30})(?:([kmgtpe])i?)?(?:b|bytes?)?$`)

// UnmarshalText reads forms such as 4096, 10G, 10 GiB, 10gb and 1.5T.
func (s *Size) UnmarshalText(text []byte) error {
	words := strings.Fields(strings.ToLower(string(text)))
	if len(words) == 2 && words[1][0] >= 'a' {
		words = []string{words[0] + words[1]}
	}
	parts := sizePattern.FindStringSubmatch(strings.Join(words, " "))
	switch {
	case parts == nil && strings.Contains(string(text), ","):
		return fmt.Errorf("the comma in %.40q could mean two things: write 1.5T or 1500G", text)
	case parts == nil:
		return fmt.Errorf("%.40q is not a size: write a number and a unit, such as 500M, 10G or 1.5T", text)
	case parts[2] == "" && strings.Contains(parts[1], "."):
		return fmt.Errorf("%.40q has no unit (did you mean %sG?)", text, parts[1])
	}
	amount, _ := new(big.Rat).SetString(parts[1])
	bytes := new(big.Int).Set(amount.Num())
	if parts[2] != "" {
		bytes.Lsh(bytes, 10*uint(strings.Index(prefixes, parts[2])+1))
	}
	if !bytes.Quo(bytes, amount.Denom()).IsUint64() {
		return fmt.Errorf("%.40q is too large: sizes end below 16 EiB", text)
	}
	*s = Size(bytes.Uint64())
	return nil
}

// UnmarshalJSON reads a number of bytes, or a string for UnmarshalText.
func (s *Size) UnmarshalJSON(data []byte) error {
	if text, err := strconv.Unquote(string(data)); err == nil {
		data = []byte(text)
	}
	return s.UnmarshalText(data)
}

// String writes the size exactly, in the largest unit that divides it.
func (s Size) String() string {
	unit := ""
	for i := 0; s != 0 && s%1024 == 0; i++ {
		s, unit = s/1024, strings.ToUpper(prefixes[i:i+1])+"iB"
	}
	return strconv.FormatUint(uint64(s), 10) + unit
}

// Check applies a bound, and points to a forgotten unit where that is the likely cause.
func (s Size) Check(bound func(uint64) error) error {
	err := bound(uint64(s))
	if err != nil && s < 1<<20 {
		for _, meant := range []Size{s << 30, s << 20, s << 10} {
			if s%1024 != 0 && bound(uint64(meant)) == nil {
				return fmt.Errorf("%w: a bare number is bytes (did you mean %s?)", err, meant)
			}
		}
	}
	return err
}
