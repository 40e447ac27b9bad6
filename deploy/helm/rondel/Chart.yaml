apiVersion: v2
name: rondel
description: A byte cache, served over HTTP and the Redis protocol
type: application
version: 0.1.0
appVersion: "0.1.0"
