package value

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// SpaceLimit is a limit of a quota on bytes. Zero is none.
type SpaceLimit uint64

// FileLimit is a limit of a quota on files. Zero is none.
type FileLimit uint64

func isNone(text []byte) bool {
	word := strings.ToLower(strings.TrimSpace(string(text)))
	return word == "none" || word == "unlimited"
}

// UnmarshalText reads a Size, or none.
func (l *SpaceLimit) UnmarshalText(text []byte) error {
	var size Size
	if !isNone(text) {
		if err := size.UnmarshalText(text); err != nil {
			return err
		}
	}
	*l = SpaceLimit(size)
	return size.Check(vldb.CheckQuotaBytes)
}

// UnmarshalJSON reads a number of bytes, or a string for UnmarshalText.
func (l *SpaceLimit) UnmarshalJSON(data []byte) error { return l.UnmarshalText(unquoted(data)) }

func (l SpaceLimit) String() string {
	if l == 0 {
		return "none"
	}
	return Size(l).String()
}

// UnmarshalText reads a whole number, or none.
func (l *FileLimit) UnmarshalText(text []byte) error {
	n, err := strconv.ParseUint(strings.TrimSpace(string(text)), 10, 64)
	if err != nil && !isNone(text) {
		return fmt.Errorf("%.40q is not a number of files: write a whole number, or none", text)
	}
	*l = FileLimit(n)
	return nil
}

// UnmarshalJSON reads a number, or a string for UnmarshalText.
func (l *FileLimit) UnmarshalJSON(data []byte) error { return l.UnmarshalText(unquoted(data)) }

func (l FileLimit) String() string {
	if l == 0 {
		return "none"
	}
	return strconv.FormatUint(uint64(l), 10)
}

func unquoted(data []byte) []byte {
	if text, err := strconv.Unquote(string(data)); err == nil {
		return []byte(text)
	}
	return data
}

// QuotaOptions is the limits that were given.
type QuotaOptions struct {
	Soft      *SpaceLimit `json:"soft,omitempty" value:"SIZE" help:"space that may be exceeded for the grace time, or none"`
	Hard      *SpaceLimit `json:"hard,omitempty" value:"SIZE" help:"space beyond which writes fail, or none"`
	SoftFiles *FileLimit  `json:"soft_files,omitempty" value:"N" help:"files and directories that may be exceeded for the grace time, or none"`
	HardFiles *FileLimit  `json:"hard_files,omitempty" value:"N" help:"files and directories beyond which creating one fails, or none"`
}

// Apply returns the limits that the options make of old ones.
func (o *QuotaOptions) Apply(l cf.QuotaLimits) cf.QuotaLimits {
	if o.Soft != nil {
		l.SoftBytes = uint64(*o.Soft)
	}
	if o.Hard != nil {
		l.HardBytes = uint64(*o.Hard)
	}
	if o.SoftFiles != nil {
		l.SoftFiles = uint64(*o.SoftFiles)
	}
	if o.HardFiles != nil {
		l.HardFiles = uint64(*o.HardFiles)
	}
	return l
}

// DescribeLimits writes the limits that are set, as the keys of a configuration file.
func DescribeLimits(l cf.QuotaLimits) string {
	var words []string
	for i, limit := range []fmt.Stringer{SpaceLimit(l.SoftBytes), SpaceLimit(l.HardBytes), FileLimit(l.SoftFiles), FileLimit(l.HardFiles)} {
		if text := limit.String(); text != "none" {
			words = append(words, [...]string{"soft", "hard", "soft_files", "hard_files"}[i]+": "+text)
		}
	}
	if len(words) == 0 {
		return "hard: none"
	}
	return strings.Join(words, ", ")
}

// Grace is how long usage may stay above a soft limit.
type Grace time.Duration

// UnmarshalText reads forms such as 30s, 12h and 7d.
func (g *Grace) UnmarshalText(text []byte) error {
	if !durationPattern.MatchString(strings.ToLower(strings.TrimSpace(string(text)))) {
		return fmt.Errorf("%.40q is not a length of time: write a whole number and a unit, such as 30min, 12h or 7d", text)
	}
	var d Deadline
	if err := d.UnmarshalText(text); err != nil {
		return err
	}
	*g = Grace(d.after)
	return vldb.CheckGrace(d.after)
}

// String writes it in the largest unit that divides it.
func (g Grace) String() string {
	d := time.Duration(g)
	for _, unit := range []string{"d", "h", "min"} {
		if d%durationUnits[unit] == 0 {
			return fmt.Sprint(int64(d/durationUnits[unit]), unit)
		}
	}
	return fmt.Sprint(int64(d/time.Second), "s")
}

// MarshalText implements encoding.TextMarshaler.
func (g Grace) MarshalText() ([]byte, error) { return []byte(g.String()), nil }
