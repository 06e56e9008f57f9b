package admin

import (
	"cmp"
	"context"
	"fmt"
	"io"

	"github.com/sheafnas/sheaf/ontap/internal/config"
)

type checkConfigRequest struct {
	File string `json:"file" arg:"[FILE]"`
}

type understood struct{ config.Summary }

func (*Service) checkConfig(_ context.Context, r *checkConfigRequest) (*understood, error) {
	c, err := config.Load(cmp.Or(r.File, config.DefaultFile))
	if err != nil {
		return nil, err
	}
	return &understood{c.Summary()}, nil
}

func (u *understood) Print(w io.Writer) {
	fmt.Fprint(w, u.YAML())
	for _, note := range u.Ignored {
		fmt.Fprintf(w, "# Note: %s.\n", note)
	}
}
