package admin

import (
	"context"
	"fmt"
	"io"

	"github.com/sheafnas/sheaf/cf/mac"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

type addHostRequest struct {
	Clients value.Clients `json:"clients" arg:"NETWORKS"`
	Label   mac.Label     `json:"label" arg:"LABEL"`
	Trusted bool          `json:"trusted,omitempty" help:"they may work at any label up to this one, and carry labels by labeled NFS"`
}

type removeHostRequest struct {
	Clients value.Clients `json:"clients" arg:"NETWORK..."`
}

type hostList []value.Host

func (s *Service) addHost(_ context.Context, r *addHostRequest) (*hostList, error) {
	return s.editHosts(&vldb.EditHosts{Put: (*value.Host)(r).Rows()})
}

func (s *Service) removeHost(_ context.Context, r *removeHostRequest) (*hostList, error) {
	return s.editHosts(&vldb.EditHosts{Remove: r.Clients})
}

func (s *Service) editHosts(edit *vldb.EditHosts) (*hostList, error) {
	if len(edit.Put)+len(edit.Remove) == 0 {
		return nil, vldb.Refuse(vldb.ErrInvalid, "no network is given: write one such as 192.168.1.0/24")
	}
	m, err := s.DB.Commit(edit)
	if err != nil {
		return nil, err
	}
	return hostsOf(m), nil
}

func (s *Service) listHosts(context.Context, *noRequest) (*hostList, error) {
	return hostsOf(s.DB.Map()), nil
}

func hostsOf(m *vldb.Map) *hostList {
	list := hostList{}
	for _, row := range m.Hosts {
		list = append(list, value.HostOf(*row))
	}
	return &list
}

func (l *hostList) Print(w io.Writer) {
	if len(*l) == 0 {
		fmt.Fprintln(w, "The host table is empty. To add to it: sheaf label host add NETWORKS LABEL")
		return
	}
	rows := [][]any{{"NETWORK", "LABEL", "TRUSTED"}}
	for _, h := range *l {
		rows = append(rows, []any{h.Clients, h.Label, map[bool]string{true: "yes", false: "no"}[h.Trusted]})
	}
	printTable(w, rows)
}
