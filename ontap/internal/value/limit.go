package value

import (
	"fmt"
	"slices"
	"strings"

	"github.com/sheafnas/sheaf/vldb"
)

// ByteRate is a number of bytes a second.
type ByteRate uint64

// UnmarshalText reads a Size, with or without "/s".
func (r *ByteRate) UnmarshalText(text []byte) error {
	var size Size
	err := size.UnmarshalText([]byte(strings.TrimSuffix(strings.TrimSpace(string(text)), "/s")))
	*r = ByteRate(size)
	return err
}

// UnmarshalJSON reads a number, or a string for UnmarshalText.
func (r *ByteRate) UnmarshalJSON(data []byte) error {
	return r.UnmarshalText([]byte(strings.Trim(string(data), `"`)))
}

// LimitOptions is what is given of a limit, beside its clients.
type LimitOptions struct {
	Ops   *Number   `json:"ops,omitempty" value:"N" help:"operations a second, or 0 for any number"`
	Bytes *ByteRate `json:"bytes,omitempty" value:"SIZE" help:"bytes read and written a second, such as 100M, or 0 for any number"`
}

// Apply returns a limit with the rates that are given.
func (o *LimitOptions) Apply(l vldb.Limit) vldb.Limit {
	if o.Ops != nil {
		l.Operations = uint64(*o.Ops)
	}
	if o.Bytes != nil {
		l.Bytes = uint64(*o.Bytes)
	}
	return l
}

// Limit is a limit as the file and the API show it.
type Limit struct {
	Clients  Clients `json:"clients,omitempty"`
	Together bool    `json:"together,omitempty"`
	Ops      uint64  `json:"ops"`
	Bytes    Size    `json:"bytes"`
}

// Limits converts those of a volume.
func Limits(limits []vldb.Limit) (all []Limit) {
	for _, l := range limits {
		all = append(all, Limit{l.Clients, l.Together, l.Operations, Size(l.Bytes)})
	}
	return all
}

// Subject says whom the limit is for.
func (l Limit) Subject() string {
	switch {
	case len(l.Clients) == 0:
		return "the whole volume"
	case l.Together:
		return l.Clients.String() + " together"
	case slices.Equal(l.Clients, everyone):
		return "each client"
	case len(l.Clients) == 1 && l.Clients[0].IsSingleIP():
		return l.Clients.String()
	default:
		return "each of " + l.Clients.String()
	}
}

func (l Limit) String() string {
	var rates []string
	if l.Ops > 0 {
		rates = append(rates, fmt.Sprint(l.Ops, " ops/s"))
	}
	if l.Bytes > 0 {
		rates = append(rates, l.Bytes.String()+"/s")
	}
	if rates == nil {
		rates = []string{"none"}
	}
	return strings.Join(rates, " and ") + " for " + l.Subject()
}
