apiVersion: v2
name: ferry
description: Workers for ferry, a make that runs jobs on other machines
type: application
version: 0.2.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
keywords: [make, build, distributed]
