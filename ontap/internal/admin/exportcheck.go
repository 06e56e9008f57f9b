package admin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"

	"github.com/sheafnas/sheaf/cf"
	directory "github.com/sheafnas/sheaf/nblade/names"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

type checkExportRequest struct {
	Volume string `json:"volume" arg:"VOLUME"`
	Client string `json:"client" arg:"CLIENT"`
}

type exportCheck struct {
	Volume  string         `json:"volume"`
	Rules   []value.Export `json:"rules"`
	Answers []exportAnswer `json:"answers"`
}

type exportAnswer struct {
	Nodes    []string            `json:"nodes"`
	Verdicts []directory.Verdict `json:"verdicts,omitempty"` // one for each address of the client
	Problem  string              `json:"problem,omitempty"`
}

func (s *Service) checkExport(ctx context.Context, r *checkExportRequest) (*exportCheck, error) {
	v, err := s.volume(r.Volume)
	if err != nil {
		return nil, err
	}
	client := strings.ToLower(strings.Trim(r.Client, "[]."))
	if _, err := netip.ParseAddr(client); err != nil && (vldb.HostPattern(client).Check() != nil || vldb.HostPattern(client).IsDomain()) {
		return nil, vldb.Refuse(vldb.ErrInvalid, "%.60q is not one client: write its address or its host name", r.Client)
	}
	opinions, err := poll(s, func(node cf.NodeID) ([]directory.Verdict, error) {
		return s.Directories.Verdicts(ctx, node, v.ID, client)
	})
	if err != nil {
		return nil, err
	}
	if len(opinions) == 1 && opinions[0].problem != "" {
		return nil, vldb.Refuse(vldb.ErrNotFound, "%s", opinions[0].problem)
	}
	if now := s.DB.Map().Volume(v.ID); now == nil || !vldb.SameExports(v.Exports, now.Exports) {
		return nil, vldb.Refuse(vldb.ErrConflict, "the rules of %s changed meanwhile: try again", v.Name)
	}
	check := &exportCheck{Volume: v.Name, Rules: value.Exports(v.Exports)}
	for _, o := range opinions {
		check.Answers = append(check.Answers, exportAnswer{o.nodes, o.answer, o.problem})
	}
	return check, nil
}

func (c *exportCheck) Print(w io.Writer) {
	for _, a := range c.Answers {
		if printNodes(w, a.Nodes, len(c.Answers)); a.Problem != "" {
			fmt.Fprintln(w, plain.Line(a.Problem))
		}
		for _, v := range a.Verdicts {
			switch {
			case v.Undecided:
				fmt.Fprintf(w, "%s is told to try again, until its rule of %s can be decided.\n", v.Client, c.Volume)
			case v.Rule == 0:
				fmt.Fprintf(w, "%s gets no rule of %s, and so no access.\n", v.Client, c.Volume)
			case v.Rule <= len(c.Rules):
				fmt.Fprintf(w, "%s gets rule %d of %s: %s.\n", v.Client, v.Rule, c.Volume, c.Rules[v.Rule-1].Terms())
			}
			for i, reason := range v.Reasons {
				fmt.Fprintf(w, "  Rule %d %s.\n", i+1, plain.Line(reason))
			}
		}
	}
}

// Failure implements Verdict.
func (c *exportCheck) Failure() error {
	if len(c.Answers) > 1 {
		return errDisagreement
	}
	if slices.ContainsFunc(c.Answers[0].Verdicts, func(v directory.Verdict) bool { return v.Rule == 0 }) {
		return errors.New("the client is not let in")
	}
	return nil
}
