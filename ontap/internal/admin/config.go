package admin

import (
	"context"
	"fmt"
	"io"

	"github.com/sheafnas/sheaf/ontap/internal/config"
)

var configCommands = []*Command{
	{
		Name: "config check", Summary: "Read a configuration file and print it as it was understood", Example: "appliance.yaml",
		Effect: Offline, action: does((*Service).checkConfig),
	},
}

type checkConfigRequest struct {
	File Upload `json:"file" arg:"[FILE]" default:"appliance.yaml"`
}

type understood struct{ config.Summary }

func (*Service) checkConfig(_ context.Context, r *checkConfigRequest) (*understood, error) {
	c, err := config.Parse(r.File.Name, r.File.Contents())
	if err != nil {
		return nil, err
	}
	return &understood{c.Summary()}, nil
}

func (u *understood) Print(w io.Writer) {
	fmt.Fprint(w, u.YAML())
}
