package admin

import (
	"context"
	"fmt"
	"io"

	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

var kerberosCommands = []*Command{
	{
		Name: "kerberos status", Summary: "Show each node's keys and contexts; exit 0 only if all can serve the exports", Example: "--contexts",
		Timeout: readTimeout, action: does((*Service).kerberosStatus),
	},
	{
		Name: "kerberos map", Summary: "Make a principal act as a user and a group, also on mounts that exist", Example: "host/backup.example.com@EXAMPLE.COM 34:34",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).mapPrincipal),
	},
	{
		Name: "kerberos unmap", Summary: "Leave a principal to the directory again, or make it anonymous", Example: "alice@EXAMPLE.COM",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).unmapPrincipal),
	},
	{
		Name: "kerberos list", Summary: "List the principals that are mapped",
		Timeout: readTimeout, action: does((*Service).listPrincipals),
	},
}

type mapPrincipalRequest struct {
	Principal string       `json:"principal" arg:"PRINCIPAL"`
	Owner     *value.Owner `json:"owner" arg:"UID:GID"`
}

type mappedPrincipal vldb.Principal

func (s *Service) mapPrincipal(_ context.Context, r *mapPrincipalRequest) (*mappedPrincipal, error) {
	if r.Owner == nil { // which must not pass for root
		return nil, vldb.Refuse(vldb.ErrInvalid, "give the user and group that the principal acts as, such as 1000:1000")
	}
	p := vldb.Principal{Name: r.Principal, UID: r.Owner.UID, GID: r.Owner.GID}
	if _, err := s.DB.Commit(&vldb.MapPrincipal{Principal: p}); err != nil {
		return nil, err
	}
	return new(mappedPrincipal(p)), nil
}

func (p *mappedPrincipal) Print(w io.Writer) {
	if fmt.Fprintf(w, "%s now acts as %d:%d.\n", plain.Line(p.Name), p.UID, p.GID); p.UID == 0 {
		fmt.Fprintln(w, "It is root only where an export rule does not squash root.")
	}
}

type unmapPrincipalRequest struct {
	Principal string `json:"principal" arg:"PRINCIPAL"`
}

type unmappedPrincipal struct {
	Name string `json:"name"`
}

func (s *Service) unmapPrincipal(_ context.Context, r *unmapPrincipalRequest) (*unmappedPrincipal, error) {
	if _, err := s.DB.Commit(&vldb.UnmapPrincipal{Name: r.Principal}); err != nil {
		return nil, err
	}
	return &unmappedPrincipal{r.Principal}, nil
}

func (p *unmappedPrincipal) Print(w io.Writer) {
	fmt.Fprintf(w, "%s is no longer mapped. It is the directory's user of that name if its realm is trusted, and else anonymous.\n", plain.Line(p.Name))
}

type principalList []vldb.Principal

func (s *Service) listPrincipals(context.Context, *noRequest) (*principalList, error) {
	list := principalList{}
	for _, p := range s.DB.Map().Principals {
		list = append(list, *p)
	}
	return &list, nil
}

func (l *principalList) Print(w io.Writer) {
	if len(*l) == 0 {
		fmt.Fprintln(w, "No principal is mapped. To map one: sheaf kerberos map PRINCIPAL UID:GID")
		return
	}
	rows := [][]any{{"PRINCIPAL", "UID", "GID"}}
	for _, p := range *l {
		rows = append(rows, []any{plain.Line(p.Name), p.UID, p.GID})
	}
	printTable(w, rows)
}
