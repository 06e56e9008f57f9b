package value

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"unicode"

	"github.com/sheafnas/sheaf/vldb"
)

// Clients is a list of networks.
type Clients []netip.Prefix

var (
	everyone = Clients{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}
	loopback = Clients{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")}
)

// ThisMachine matches the clients on a node that has the given addresses.
func ThisMachine(addresses []netip.Addr) Clients {
	clients := slices.Clone(loopback)
	for _, a := range addresses {
		if !a.IsLoopback() && !a.IsUnspecified() {
			clients = append(clients, netip.PrefixFrom(a.WithZone(""), a.BitLen()))
		}
	}
	return clients
}

// Words splits a list that is written with commas or spaces.
func Words(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
}

// UnmarshalText adds to the list: addresses, networks, localhost, or * for all.
func (c *Clients) UnmarshalText(text []byte) error {
	words := Words(string(text))
	if len(words) == 0 {
		return errors.New("no client is given: write an address, a network such as 192.168.1.0/24, or * for all")
	}
	for _, word := range words {
		more, err := parseClient(word)
		if err != nil {
			return err
		}
		for _, p := range more {
			if !slices.Contains(*c, p) {
				*c = append(*c, p)
			}
		}
		if len(*c) > vldb.MaxExportClients {
			return fmt.Errorf("more than %d clients are given: write networks in place of addresses", vldb.MaxExportClients)
		}
	}
	return nil
}

func parseClient(word string) (Clients, error) {
	switch strings.ToLower(word) {
	case "*":
		return everyone, nil
	case "localhost":
		return loopback, nil
	}
	if strings.Contains(word, "(") {
		return nil, fmt.Errorf("%.60q has options as in /etc/exports: give the client alone, and access and squashing beside it", word)
	}
	host, mask, isNetwork := strings.Cut(word, "/")
	addr, err := netip.ParseAddr(strings.Trim(host, "[]"))
	if err != nil || addr.Zone() != "" {
		return nil, notAClient(word)
	}
	prefix := netip.PrefixFrom(addr, addr.BitLen())
	if dotted, err := netip.ParseAddr(mask); err == nil && dotted.Is4() && addr.Is4() {
		ones, bits := net.IPMask(dotted.AsSlice()).Size()
		if bits == 0 {
			return nil, fmt.Errorf("the mask of %.60q has gaps: write a length, such as %s/24", word, addr)
		}
		prefix = netip.PrefixFrom(addr, ones)
	} else if isNetwork {
		if prefix, err = netip.ParsePrefix(addr.String() + "/" + mask); err != nil {
			return nil, fmt.Errorf("%.60q is not a network: the length after the slash goes from 0 to %d", word, addr.BitLen())
		}
	}
	// An interface's address with its length stands for its network. One this short is a slip.
	if prefix != prefix.Masked() && (prefix.Bits() < 8 || addr.Is4In6() && prefix.Bits() < 96+8) {
		return nil, fmt.Errorf("%.60q would admit all of %s: check the length after the slash", word, prefix.Masked())
	}
	if prefix = prefix.Masked(); prefix.Addr().Is4In6() {
		prefix = netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-96)
	}
	return Clients{prefix}, nil
}

func notAClient(word string) error {
	if fixed, _, wild := strings.Cut(word, "*"); wild {
		octets := strings.Count(fixed, ".")
		if p, err := netip.ParsePrefix(fmt.Sprintf("%s/%d", fixed+"0"+strings.Repeat(".0", max(3-octets, 0)), 8*octets)); err == nil && octets > 0 {
			return fmt.Errorf("%.60q is not a network (did you mean %s?)", word, p)
		}
	}
	return fmt.Errorf("%.60q is %w", word, errNoAddress)
}

var errNoAddress = errors.New("not a client: write an address, a network such as 192.168.1.0/24, or * for all; host names are not looked up")

// Strings writes each network in the shortest form that UnmarshalText reads.
func (c Clients) Strings() []string {
	if slices.Equal(c, everyone) {
		return []string{"*"}
	}
	words := make([]string, len(c))
	for i, p := range c {
		if words[i] = p.String(); p.IsSingleIP() {
			words[i] = p.Addr().String()
		}
	}
	return words
}

func (c Clients) String() string { return strings.Join(c.Strings(), ", ") }

// MarshalJSON writes a list of strings.
func (c Clients) MarshalJSON() ([]byte, error) { return json.Marshal(c.Strings()) }

// UnmarshalJSON reads a list of strings.
func (c *Clients) UnmarshalJSON(data []byte) error {
	var words []string
	if err := json.Unmarshal(data, &words); err != nil {
		return errors.New("clients must be a list of strings")
	}
	*c = nil
	return c.UnmarshalText([]byte(strings.Join(words, ",")))
}

// Covers reports whether every client in other is also in one network of c.
func (c Clients) Covers(other Clients) bool {
	for _, o := range other {
		if !slices.ContainsFunc(c, func(p netip.Prefix) bool { return p.Bits() <= o.Bits() && p.Contains(o.Addr()) }) {
			return false
		}
	}
	return true
}
