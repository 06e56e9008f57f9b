package value

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// Mode is permission bits. It is always octal, as for chmod.
type Mode cf.Mode

// UnmarshalText reads 755, 0755, 0o755 and 1777.
func (m *Mode) UnmarshalText(text []byte) error {
	digits := strings.TrimPrefix(strings.ToLower(strings.TrimSpace(string(text))), "0o")
	n, err := strconv.ParseUint(digits, 8, 12)
	if err != nil || len(digits) < 3 {
		return fmt.Errorf("%.40q is not a mode: write three or four octal digits, such as 0755 or 1777", text)
	}
	*m = Mode(n)
	return nil
}

func (m Mode) String() string { return fmt.Sprintf("%04o", uint16(m)) }

// MarshalText writes four octal digits.
func (m Mode) MarshalText() ([]byte, error) { return []byte(m.String()), nil }

// ParseID reads the number of a user or group. Names are refused because NFS
// sends numbers, and a name may have another one on each client.
func ParseID(text string) (uint32, error) {
	n, err := strconv.ParseUint(strings.TrimSpace(text), 10, 32)
	if err != nil || n > vldb.MaxID {
		return 0, fmt.Errorf("%.40q is not a user or group id: write the number that `id` prints, from 0 to %d", text, uint32(vldb.MaxID))
	}
	return uint32(n), nil
}

// Owner is a user and a group.
type Owner struct{ UID, GID uint32 }

// UnmarshalText reads UID:GID.
func (o *Owner) UnmarshalText(text []byte) (err error) {
	user, group, both := strings.Cut(string(text), ":")
	if o.UID, err = ParseID(user); err != nil {
		return err
	}
	if !both {
		return fmt.Errorf("an owner is a user and a group (did you mean %d:%d?)", o.UID, o.UID)
	}
	o.GID, err = ParseID(group)
	return err
}

func (o Owner) String() string { return fmt.Sprintf("%d:%d", o.UID, o.GID) }

// MarshalText writes UID:GID.
func (o Owner) MarshalText() ([]byte, error) { return []byte(o.String()), nil }
