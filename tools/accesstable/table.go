// Package accesstable runs table.txt, which says who may do what, against a cluster.
//
// The table has the answers, and this package judges no permission. It only knows which of
// an answer's places each operation of each protocol depends on. All callers of NFSv4 share one
// client id, session, open and layout, so nothing but a call's address and credentials can
// account for its answer.
package accesstable

import (
	_ "embed"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

//go:embed table.txt
var text string

type host struct {
	name, volume string
	rule         string // its keys in the configuration
	entry        string // its label in the host table, if it has one
	address      netip.Addr
}

type caller struct {
	name   string
	host   *host
	user   uint32 // and its first group
	groups []uint32
}

type object struct {
	volume, path   string
	isDir, isSplit bool
	mode           uint32
	creator        *caller  // nil for the keeper
	steps          []string // pairs, such as "chmod" and "0640", that follow its creation

	live, past place
}

// place is an object in the live volume or in the snapshot.
type place struct{ handle, parent []byte }

// cell is one answer of the table.
type cell struct {
	object *object
	caller *caller
	answer string
}

type withdrawal struct {
	cell
	after, inSnapshot string
	how               []string
}

// Table is table.txt.
type Table struct {
	hosts       []*host
	callers     map[string]*caller
	objects     []*object
	rows        [][]cell
	withdrawals []withdrawal
}

// Load panics if the table is malformed.
func Load() *Table {
	p := parser{Table: &Table{callers: map[string]*caller{}}}
	for line := range strings.Lines(text) {
		if p.number++; !strings.HasPrefix(line, "#") && strings.TrimSpace(line) != "" {
			p.line(strings.Fields(line))
		}
	}
	return p.Table
}

type parser struct {
	*Table
	number  int
	volume  string
	columns []string
}

func (p *parser) need(holds bool, what string) {
	if !holds {
		panic(fmt.Sprintf("table.txt:%d: want %s", p.number, what))
	}
}

func (p *parser) line(words []string) {
	switch kind, rest := words[0], words[1:]; kind {
	case "host":
		rule, entry, _ := strings.Cut(strings.Join(rest[2:], " "), " | ")
		p.hosts = append(p.hosts, &host{rest[0], rest[1], rule, entry, netip.AddrFrom4([4]byte{127, 7, 0, byte(2 + len(p.hosts))})})
	case "caller":
		i := slices.IndexFunc(p.hosts, func(h *host) bool { return h.name == rest[1] })
		p.need(i >= 0, "a known host")
		c := &caller{name: rest[0], host: p.hosts[i], user: number(rest[2], 10)}
		for _, group := range rest[3:] {
			c.groups = append(c.groups, number(group, 10))
		}
		p.callers[c.name] = c
	case "volume":
		p.volume = rest[0]
	case "file", "dir", "split":
		o := &object{volume: p.volume, path: rest[0], isDir: kind != "file", isSplit: kind == "split", mode: number(rest[1], 8), steps: rest[2:]}
		if len(o.steps) > 0 && o.steps[0] == "by" {
			o.creator, o.steps = p.caller(o.steps[1]), o.steps[2:]
		}
		p.objects = append(p.objects, o)
	case "answers":
		p.columns = rest
	case "withdraw":
		p.withdrawals = append(p.withdrawals, withdrawal{p.cell(rest[0], rest[1], rest[2]), rest[3], rest[4], rest[5:]})
	default:
		p.need(len(rest) == len(p.columns), "an answer for each caller")
		var row []cell
		for i, answer := range rest {
			row = append(row, p.cell(kind, p.columns[i], answer))
		}
		p.rows = append(p.rows, row)
	}
}

func (p *parser) caller(name string) *caller {
	p.need(p.callers[name] != nil, "a known caller")
	return p.callers[name]
}

func (p *parser) cell(path, name, answer string) cell {
	o := p.object(p.volume, path)
	p.need(o != nil, "a known object")
	p.need(o.isDir && dirAnswer.MatchString(answer) || !o.isDir && fileAnswer.MatchString(answer), "an answer, and not "+answer)
	return cell{o, p.caller(name), answer}
}

func (t *Table) object(volume, path string) *object {
	if i := slices.IndexFunc(t.objects, func(o *object) bool { return o.volume == volume && o.path == path }); i >= 0 {
		return t.objects[i]
	}
	return nil
}

func number(word string, base int) uint32 {
	n, err := strconv.ParseUint(word, base, 32)
	if err != nil {
		panic("table.txt: " + err.Error())
	}
	return uint32(n)
}
