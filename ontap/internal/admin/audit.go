package admin

var auditCommands []*Command
