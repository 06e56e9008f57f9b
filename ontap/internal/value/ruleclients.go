package value

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/sheafnas/sheaf/vldb"
)

// RuleClients is whom an export rule matches.
type RuleClients struct {
	Networks Clients
	Hosts    []vldb.HostPattern
}

// ClientsOf returns those of a rule.
func ClientsOf(r vldb.ExportRule) RuleClients { return RuleClients{r.Clients, r.Hosts} }

// IsZero reports whether none was given.
func (c RuleClients) IsZero() bool { return len(c.Networks)+len(c.Hosts) == 0 }

// Into returns a rule with these clients in place of its own.
func (c RuleClients) Into(r vldb.ExportRule) vldb.ExportRule {
	r.Clients, r.Hosts = c.Networks, c.Hosts
	return r
}

// NewRule returns the rule that the clients get when no option is given.
func (c RuleClients) NewRule() vldb.ExportRule { return c.Into(NewRule(nil)) }

// UnmarshalText adds to the list what Clients reads, host names, and domains such as *.example.com.
func (c *RuleClients) UnmarshalText(text []byte) error {
	words := Words(string(text))
	if len(words) == 0 {
		return c.Networks.UnmarshalText(text)
	}
	for _, word := range words {
		if err := c.add(word); err != nil {
			return err
		}
		if len(c.Networks)+len(c.Hosts) > vldb.MaxExportClients {
			return fmt.Errorf("more than %d clients are given: write networks in place of addresses, and domains in place of names", vldb.MaxExportClients)
		}
	}
	return nil
}

func (c *RuleClients) add(word string) error {
	host := vldb.HostPattern(strings.ToLower(strings.TrimSuffix(word, ".")))
	switch {
	case slices.Contains([]vldb.HostPattern{"rw", "ro", "all", "any", "everyone"}, host):
		return fmt.Errorf("%q would be taken for a host's name: write * for all clients, and give the access beside them", word)
	case host != "localhost" && host.Check() == nil:
		if !slices.Contains(c.Hosts, host) {
			c.Hosts = append(c.Hosts, host)
		}
		return nil
	case strings.HasPrefix(word, "@"):
		return fmt.Errorf("%.60q is a netgroup, and those are not looked up: list its hosts, or their domain as *.example.com", word)
	}
	err := c.Networks.UnmarshalText([]byte(word))
	if errors.Is(err, errNoAddress) {
		return fmt.Errorf("%.60q is not a client: write an address, a network such as 192.168.1.0/24, a host name, a domain such as *.example.com, or * for all", word)
	}
	return err
}

// Strings writes each client in the shortest form that UnmarshalText reads.
func (c RuleClients) Strings() []string {
	words := c.Networks.Strings()
	for _, host := range c.Hosts {
		words = append(words, string(host))
	}
	return words
}

func (c RuleClients) String() string { return strings.Join(c.Strings(), ", ") }

// MarshalJSON writes a list of strings.
func (c RuleClients) MarshalJSON() ([]byte, error) { return json.Marshal(c.Strings()) }

// UnmarshalJSON reads a list of strings.
func (c *RuleClients) UnmarshalJSON(data []byte) error {
	var words []string
	if err := json.Unmarshal(data, &words); err != nil {
		return errors.New("clients must be a list of strings")
	}
	*c = RuleClients{}
	return c.UnmarshalText([]byte(strings.Join(words, ",")))
}

// Covers reports whether every client in other is also in c, whatever the names stand for.
func (c RuleClients) Covers(other RuleClients) bool {
	for _, host := range other.Hosts {
		if !c.Networks.Covers(everyone) && !slices.ContainsFunc(c.Hosts, func(p vldb.HostPattern) bool {
			return p == host || host.IsDomain() && p.Covers(string(host)) // a host need not have a name in reverse
		}) {
			return false
		}
	}
	return c.Networks.Covers(other.Networks)
}

// OnlyLoopback reports whether some rules let no other machine in.
func OnlyLoopback(rules []vldb.ExportRule) bool {
	return !slices.ContainsFunc(rules, func(r vldb.ExportRule) bool { return !RuleClients{Networks: loopback}.Covers(ClientsOf(r)) })
}
